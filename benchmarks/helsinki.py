"""pretrained:htc2022 and TV on measured scans of one disc of the Helsinki Tomography Challenge 2022.

python benchmarks/helsinki.py SEGMENTATION.png SCAN.mat ...    # prints Markdown, and draws helsinki.png
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from skimage.filters import threshold_otsu

from dbt_lightning.cli.methods import load_methods
from dbt_lightning.io import read_scan

if __name__ == "__main__":
    truth = np.atleast_3d(plt.imread(sys.argv[1]))[..., 0] > 0.5
    paths, methods = [Path(name) for name in sys.argv[2:]], load_methods(["tv"], ["pretrained:htc2022"], None)
    figure, panels = plt.subplots(len(methods), len(paths), squeeze=False, layout="constrained", figsize=(10, 7))
    print("| Scan | Arc | `tv` | `pretrained:htc2022` |\n|---|---|---|---|")
    for path, column in zip(paths, panels.T, strict=True):
        scan, scores = read_scan(path), []
        for method, panel in zip(methods, column, strict=True):
            image = method(scan)[:, 0].numpy()
            # Between two binary images, Pearson's correlation is Matthews'.
            scores.append(f"{np.corrcoef((image > threshold_otsu(image)).ravel(), truth.ravel())[0, 1]:.3f}")
            panel.imshow(image, cmap="gray", vmin=0, vmax=0.04)
            panel.set(title=f"{method.name}, {path.stem}", xticks=[], yticks=[])
        print(f"| `{path.name}` | {scan.geometry.arc_deg:.0f}° | {' | '.join(scores)} |")
    figure.savefig("helsinki.png")
