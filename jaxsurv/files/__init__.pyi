from ._adam import read_adam as read_adam
from ._read import read_source as read_source
from ._source import Source as Source
from ._text import decode as decode
