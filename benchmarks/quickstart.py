"""`dbt train`, to its report, with nothing cached but the compiled kernels.

python benchmarks/quickstart.py [RUN]
"""

import os
import sys
import tempfile
import time
from pathlib import Path

from pytorch_lightning import Callback

import dbt_lightning as dbt

TARGET_SECONDS = 300


class Clock(Callback):
    def on_train_end(self, *_):
        self.ended = time.perf_counter()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.environ["DBT_CACHE_DIR"] = folder
        clock, began = Clock(), time.perf_counter()
        run = dbt.train(out=sys.argv[1] if sys.argv[1:] else Path(folder, "run"), logger="none", callbacks=[clock])
        seconds = time.perf_counter() - began
        for name, means in run.metrics.items():
            print(f"{name}: {means['psnr_db']:.2f} dB, and {means['interior_psnr_db']:.2f} dB in the interior")
    share = (clock.ended - began) / seconds
    print(f"{seconds:.0f} s, {seconds / TARGET_SECONDS:.2f} times five minutes. Training is {share:.0%} of that.")
