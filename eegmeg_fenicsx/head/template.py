"""The template head, for people without an MRI."""

from eegmeg_fenicsx.anatomy.mri import fsaverage_fiducials, fsaverage_frames
from eegmeg_fenicsx.core.parallel import Comm, from_root, on_root, or_world
from eegmeg_fenicsx.head.conductivity import Conductivity
from eegmeg_fenicsx.head.distribute import distribute
from eegmeg_fenicsx.head.meshing.from_template import CONDUCTIVITY, ORIGIN, template_mesh
from eegmeg_fenicsx.head.model import HeadModel


def template_head(
    *, size: float | None = None, conductivity: Conductivity | None = None, comm: Comm | None = None
) -> HeadModel:
    """Make the template head, in fsaverage's MRI frame: 1 brain, 2 csf, 3 skull and 4 scalp.

    The scalp and the inner skull are fsaverage's. The brain lies 3 mm inside the inner skull. The
    skull is 6 mm thick, or half the way to the scalp where that is less.

    Args:
        size: Edge length in metres; 6 mm by default.
        conductivity: As for `HeadModel`. The default is the paper's: 0.33, 1, 0.0042 and 0.33 S/m.
        comm: The communicator; COMM_WORLD by default.
    """
    comm = or_world(comm)
    mesh = on_root(comm, lambda: template_mesh(size))
    head = distribute(mesh, CONDUCTIVITY if conductivity is None else conductivity, [1], comm)
    head.fiducials = from_root(comm, fsaverage_fiducials)
    head.frames, head.origin = fsaverage_frames(), ORIGIN
    return head
