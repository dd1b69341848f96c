from .forward.dipoles import DipoleSources as DipoleSources
from .forward.problem import ForwardProblem as ForwardProblem
from .forward.protocols import SensorKind as SensorKind
from .forward.protocols import SourceSpace as SourceSpace
from .forward.raviart_thomas import RaviartThomasSources as RaviartThomasSources
from .forward.transfer import TransferMatrix as TransferMatrix
from .forward.transfer import compute_lead_field as compute_lead_field
from .forward.transfer import compute_transfer as compute_transfer
from .head.anisotropy import layered_conductivity as layered_conductivity
from .head.model import HeadModel as HeadModel
from .head.sphere import sphere_head as sphere_head
from .head.template import template_head as template_head
from .io.heads import read_head as read_head
from .io.json_file import write_summary as write_summary
from .lead_field import LeadField as LeadField
from .parallel import to_numpy as to_numpy
from .progress import show_progress as show_progress
from .sensors.coils import Coils as Coils
from .sensors.coils import Magnetometers as Magnetometers
from .sensors.electrodes import Contacts as Contacts
from .sensors.electrodes import Electrodes as Electrodes

__version__: str
