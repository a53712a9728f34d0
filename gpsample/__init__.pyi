from . import criteria as criteria
from . import problems as problems
from . import strategies as strategies
from .designs import Grid as Grid
from .designs import LatinHypercube as LatinHypercube
from .designs import Sobol as Sobol
from .errors import GpsampleError as GpsampleError
from .errors import GpsampleWarning as GpsampleWarning
from .errors import InputError as InputError
from .errors import SimulatorError as SimulatorError
from .goals import Band as Band
from .goals import NearMaximum as NearMaximum
from .goals import NearMinimum as NearMinimum
from .models.fitted import KrigingModel as KrigingModel
from .models.kriging import Kriging as Kriging
from .running.loop import advance as advance
from .running.loop import run as run
from .space import Real as Real
from .space import Space as Space
from .study.study import Sample as Sample
from .study.study import Study as Study

__version__: str
