from ._draft import draft_plan as draft_plan
from ._plan import Data as Data
from ._plan import parse_plan as parse_plan
from ._run import FILES as FILES
from ._run import run_plan as run_plan
from ._words import choices_in_words as choices_in_words
