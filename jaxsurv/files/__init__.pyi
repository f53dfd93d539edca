from ._adam import ReadOptions as ReadOptions
from ._adam import read_adam as read_adam
from ._adam_end import ends_by_column as ends_by_column
from ._adam_end import stated_unit as stated_unit
from ._adam_records import labels as labels
from ._read import read_source as read_source
from ._source import Source as Source
from ._text import decode as decode
