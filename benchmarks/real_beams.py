"""pretrained:dir_dbtnet on scans with Monte Carlo scatter, corrected rightly and with errors in what is told.

python benchmarks/real_beams.py [pc_1_crop.mhd]    # needs the extra `dose`; about a minute a scan on one core
"""

import logging
import sys
from dataclasses import replace

import torch
from figures import record
from scatter import MAMMO890I

from dbt_lightning import Projector
from dbt_lightning.analysis.density import classify, glandularity_percent
from dbt_lightning.analysis.measures.metrics import Truth
from dbt_lightning.correction import correct
from dbt_lightning.io import read_volume
from dbt_lightning.models import load_model
from dbt_lightning.physics.beam import Beam
from dbt_lightning.simulation import case_seed, random_breast, simulate
from dbt_lightning.xray import XRay

GEOMETRY = MAMMO890I.build().binned(4)
BEAM = Beam.of(XRay.named("w_al").completed(50))
MODEL = load_model("pretrained:dir_dbtnet")


@torch.no_grad()
def scores(scan, truth):
    """PSNR, interior PSNR, and the interior's gland: by its mean attenuation, and as `dbt density` classifies it."""
    volume = MODEL(scan, Projector(GEOMETRY)) if scan else truth.label
    gland = glandularity_percent(classify(volume.numpy(), GEOMETRY.grid) * truth.interior.numpy())
    share = 100 * (float(volume[truth.interior].mean()) - BEAM.fat_per_mm) / (BEAM.gland_per_mm - BEAM.fat_per_mm)
    return truth.psnr_db(volume), truth.interior_psnr_db(volume), share, gland


def report(name, breast):
    ideal = simulate(breast, GEOMETRY)
    truth = Truth(ideal.label, GEOMETRY.grid)

    def add(what, scan):
        whole, interior, gland, _ = scores(scan, truth)
        figures = {"PSNR (dB)": f"{whole:.1f}", "Interior PSNR (dB)": f"{interior:.1f}", "Gland (%)": f"{gland:.0f}"}
        record("real_beams", [{"Breast": name, "Scan": what, **figures}], keys=2)
        return gland

    print(name, "truly has {:.1f}% gland in the interior, and {:.1f}% as classified.".format(*scores(None, truth)[2:]))
    add("ideal", ideal)
    for tube, kvp in (("w_rh", 28), ("w_al", 30)):
        recorded = simulate(
            breast, GEOMETRY, xray=XRay.named(tube, kvp=kvp, scatter="monte_carlo", scatter_photons=20_000_000)
        )
        add(f"{tube}, as recorded", recorded)
        gland, moves = add(f"{tube}, corrected", correct(recorded)), {}
    xray, thickness = recorded.xray, recorded.thickness_mm
    for sign in (1, -1):
        for what, scan in {
            f"kVp {sign:+}": replace(recorded, xray=replace(xray, kvp=xray.kvp + sign)),
            f"scatter {20 * sign:+}%": replace(recorded, xray=replace(xray, scatter_scale=1 + 0.2 * sign)),
            f"thickness {2 * sign:+} mm": replace(recorded, thickness_mm=thickness + 2 * sign),
        }.items():
            moves[what] = f"{scores(correct(scan), truth)[2] - gland:+.0f}"
    record("real_beams_errors", [{"Breast": name, **moves}], keys=1)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for path in sys.argv[1:]:
        report("VICTRE", read_volume(path).placed(GEOMETRY))
    for number, recipe in enumerate(("swirled", "lobular")):
        report(recipe, random_breast(GEOMETRY, case_seed("test", number), recipe=recipe))
