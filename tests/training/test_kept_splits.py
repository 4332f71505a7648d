"""A folder's subjects keep their splits when the folder changes."""

import pytest
import torch
from pytorch_lightning import Trainer

import dbt_lightning as api
from dbt_lightning.errors import InputError
from dbt_lightning.io import write_scan
from dbt_lightning.models import DIRDBTnet
from dbt_lightning.training import ReconstructionModule, ScanFolder
from dbt_lightning.training.data.splits import order_by_name, restored_split, split_subjects

ARC = {"views": 5, "gap_mm": 20, "detector_shape": [10, 16], "pixel_mm": [8, 8], "voxel_mm": [8, 8, 8]}
STORED = {"train": [["a"], ["b", "c"]], "val": [["d"]], "test": [["e"]]}


def test_a_new_name_reorders_no_others():
    names = [f"P{number}" for number in range(30)]
    longer = ["A", *names]
    assert [longer[n] for n in order_by_name(longer) if n] == [names[n] for n in order_by_name(names)] != names


def test_a_subject_is_known_by_any_of_its_files():
    found = restored_split(STORED, [["new"], ["e", "later"], ["d"], ["c"]])
    assert found == {"train": [3, 0], "val": [2], "test": [1]}
    with pytest.raises(InputError, match="test subjects are gone"):
        restored_split(STORED, [["a"], ["d"], ["edited"]])
    with pytest.raises(InputError, match="one subject"):
        restored_split(STORED, [["a", "e"], ["d"], ["b"]])


def test_a_resumed_run_keeps_its_split_when_exams_are_added(tmp_path, caplog):
    def add(names):
        for name in names:
            write_scan(tmp_path / f"exams/{name}.h5", api.simulate(ARC, seed=ord(name)))

    def fit(steps, start=None):
        data = ScanFolder(folder=tmp_path / "exams", num_workers=0)
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = Trainer(max_steps=steps, accelerator="cpu", **quiet)
        trainer.fit(ReconstructionModule(DIRDBTnet(iterations=1, filters=2)), datamodule=data, ckpt_path=start)
        trainer.save_checkpoint(tmp_path / f"{steps}.ckpt")
        return data, {part: {data.files[n][0].stem for n in numbers} for part, numbers in data.subjects.items()}

    add("mnop")
    data, before = fit(1)
    contents = torch.load(tmp_path / "1.ckpt", weights_only=True)
    del contents["ScanFolder"]
    torch.save(contents, tmp_path / "released.ckpt")
    assert fit(2, tmp_path / "released.ckpt")[0].subjects == split_subjects(4, None, 0, 4, 8) != data.subjects
    add("abcdef")
    assert fit(2, tmp_path / "1.ckpt")[1] == before | {"train": before["train"] | set("abcdef")}
    assert "6 subject(s) are new" in caplog.text
