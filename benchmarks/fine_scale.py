"""The fine-scale error of DBCN's defaults, on another scanner and grid than they were chosen on.

python benchmarks/fine_scale.py
"""

import numpy as np
from peers import named_geometry
from scipy import ndimage

from dbt_lightning.analysis.measures.regions import interior_mask
from dbt_lightning.config.methods import named_method
from dbt_lightning.geometry.bands import Bands
from dbt_lightning.simulation import case_seed, random_breast, simulate

if __name__ == "__main__":
    whole = named_geometry("mammo890i", binning=2)
    geometry = Bands(whole).around(30, 60, 6).geometry
    methods = [named_method(name) for name in ("sart", "dbcn", "dbcn_dngan")]
    print("| Breast | `sart` | `dbcn` | `dbcn_dngan` |\n|---|---|---|---|")
    for index in range(3):
        scan = simulate(random_breast(whole, case_seed("test", index)), geometry, photons=1000)
        inside = interior_mask(scan.label, geometry.grid).numpy()
        inside[:, :10] = inside[:, -10:] = False  # the band's margin
        errors = ((method(scan) - scan.label).numpy() for method in methods)
        fine = (np.std((error - ndimage.gaussian_filter(error, (0, 2, 2)))[inside]) for error in errors)
        print(f"| {index + 1} | " + " | ".join(f"{1000 * value:.2f}" for value in fine) + " |", flush=True)
