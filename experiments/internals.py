"""The private helpers that the experiments borrow from the package, all in one place.

Everything else here solves and scores through the public interface, as a user would.
"""

from typing import TYPE_CHECKING

from qtc_torch._base import devices
from qtc_torch._base.devices import device_name, has_fast_bfloat16, resolve_device, synchronize
from qtc_torch._base.levels import white_level
from qtc_torch._base.spans import overlapping
from qtc_torch._detection import coefficients
from qtc_torch._detection.analysis.alignment import flows_both_ways
from qtc_torch._detection.analysis.features import (
    MEDIAN_RESIDUAL,
    REACH,
    Neighbour,
    Surroundings,
    features_of,
)
from qtc_torch._detection.analysis.frames import UniqueFrame
from qtc_torch._detection.analysis.views import (
    ROWS_POOLED,
    View,
    compressed,
    reductions,
    ridge,
    rows_pooled,
)
from qtc_torch._detection.batches import split
from qtc_torch._detection.context import Context, contexts_from, contexts_of
from qtc_torch._detection.linear import INTERCEPT, Features
from qtc_torch._detection.networks import Networks, trained, untrained
from qtc_torch._detection.overlays.text import lettering_features
from qtc_torch._detection.scratches.candidates import find_lines
from qtc_torch._detection.scratches.lines import Others, scratch_features
from qtc_torch._io.writing.atomic import staged
from qtc_torch._jobs import diagnosis
from qtc_torch._jobs.diagnosis import route_trial
from qtc_torch._jobs.launching import Launcher
from qtc_torch._jobs.ranks import Ranks, is_one_of_several, joined
from qtc_torch._metrics import frame_psnr
from qtc_torch._solving.completion import checked
from qtc_torch._solving.solver import Solver
from qtc_torch._vision.cuts import with_cuts_marked
from qtc_torch._vision.filters import blur, greatest
from qtc_torch._vision.flow import warp
from qtc_torch._vision.frame import MaskedFrame
from qtc_torch.cli import _arguments as flags
from qtc_torch.cli._allocator import reuse_memory
from qtc_torch.cli._arguments import add_device
from qtc_torch.cli._console import Parser, guarded, say, warnings_said
from qtc_torch.linalg import _timing as timing
from qtc_torch.linalg._quaternion import with_bottom_rows
from qtc_torch.linalg._routes import DRIVERS, ROUTES, Batch, Routing, routed
from qtc_torch.linalg._spectral import resolved_route
from qtc_torch.linalg._transforms import dct
from qtc_torch.methods._nonlocal.groups.grouping import solve_in_groups
from qtc_torch.methods._outliers import robustly
from qtc_torch.methods._qt_rnns.paper import Iterate, Parameters
from qtc_torch.methods._qt_rnns.tracing import traced

try:
    from qtc_torch._io.frames import quantised
    from qtc_torch._io.masks import MaskFile
    from qtc_torch._io.reading import arrays, images, opening
    from qtc_torch._io.reading.folders import frame_files
    from qtc_torch._io.reading.inputs import open_source
    from qtc_torch._pipeline.files.comparison import side_by_side
    from qtc_torch._ui.session import Session

    READABLE = {*arrays.SUFFIXES, *opening.SUFFIXES, ".yuv", *images.FORMATS}
except ModuleNotFoundError as error:
    # The GPU report reads no file, and must run where PyAV is not installed.
    if error.name != "av":
        raise
    if not TYPE_CHECKING:

        def __getattr__(name: str) -> object:
            if name.startswith("__"):
                raise AttributeError(name)
            raise ModuleNotFoundError(f"{name} needs PyAV: pip install av", name="av")
