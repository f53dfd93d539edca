from ._analysis import Analysis as Analysis
from ._analysis import analyse as analyse
from ._imputers import reference_based as reference_based
from ._named_tests import check_test as check_test
from ._named_tests import named_estimand as named_estimand
from ._sweep import Sweep as Sweep
