from ._ipcw import aipcw as aipcw
from ._ipcw import ipcw as ipcw
