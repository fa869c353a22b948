from . import verification as verification
from .driver.level import Level as Level
from .driver.solution import Solution as Solution
from .driver.solve import solve as solve
from .driver.solve import steps as steps
from .errors import InputError as InputError
from .errors import SolveError as SolveError
from .model.boundary import Dirichlet as Dirichlet
from .model.boundary import Inflow as Inflow
from .model.boundary import Neumann as Neumann
from .model.boundary import Robin as Robin
from .model.derivatives import Caputo as Caputo
from .model.derivatives import Distributed as Distributed
from .model.problem import Problem as Problem
from .space.domain import Domain as Domain
from .space.methods import IIPG as IIPG
from .space.methods import NIPG as NIPG
from .space.methods import SIPG as SIPG
from .space.shapes import box as box
from .space.shapes import interval as interval
from .space.shapes import rectangle as rectangle
from .time.alikhanov import Alikhanov as Alikhanov
from .time.l1 import L1 as L1
from .time.levels import Adaptive as Adaptive
from .time.levels import Graded as Graded
from .time.radau import Radau as Radau

__version__: str
