"""What a model declares about itself, so that a scan can be prepared for it."""

import math

from dbt_lightning.correction.field.completion import Padded, pad_and_inpaint
from dbt_lightning.geometry import Geometry
from dbt_lightning.projector.operators import untraced
from dbt_lightning.scan import Scan


class Needs:
    """Every `Reconstructor` has these. A subclass sets those that differ for it."""

    needs_corrected_scans = True
    """False for a network that models a real beam itself."""

    skips_invalid_pixels = False
    """Whether it gives no weight to the pixels that `scan.valid` rules out. Otherwise it gets estimates for them."""

    fits_the_data = True
    """Whether it matches its volume's projections to the data, and so needs a volume that holds the whole object."""

    takes_any_voxels = False
    """Whether it suits every voxel size, so that a scan is never resampled to that of its training."""

    needs_whole_breast = False
    """Whether it must not be run in bands to save memory. A band that is measured has `scan.whole` for it."""

    trains_on_patches = False
    """Whether training gives it patches, and not scans. It then follows `RefinesSlices` or `CutsPatches`."""

    volumes_held = 8.0
    scans_held = 5.0
    """About how many float32 arrays of the volume's and of the projections' size it needs at once, without gradients.
    """

    def check(self, geometry: Geometry) -> None:
        """Raise `InputError` with the reason if this method makes no sense on such a geometry."""

    def needed_bytes(self, geometry: Geometry) -> float:
        """An estimate of the memory that it takes for a whole scan of this geometry."""
        return 4 * (self.volumes_held * geometry.grid.voxels + self.scans_held * math.prod(geometry.projection_shape))


@untraced
def completed_for(needs: Needs, scan: Scan) -> Padded:
    """One scan, with what a model needs where pixels measure nothing or the object leaves the volume."""
    return pad_and_inpaint(scan, inpaint_invalid=not needs.skips_invalid_pixels, pad_truncated=needs.fits_the_data)
