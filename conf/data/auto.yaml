# The keys that all DataModules share. By itself it picks the one that suits the geometry and the model.
# A null takes the model's hint, or else the DataModule's default.
batch_size: null
band_rows: null  # train on bands of this many detector rows; data.band_rows=null takes whole volumes
patch: null  # the side of a slice-wise model's patches; data.patch=null takes whole slices
tissue_patches: null  # whether a patch must be over half tissue
thickness_slack_mm: null  # a quarter of the samples overstate their thickness by up to this
specks_per_cm3: null  # more calcifications in each phantom
reuse: null  # samples cut from each phantom
recipe: null  # lobular, varied or swirled
tissues: null  # dbt, dir_dbtnet_paper or ct
val_cases: null
test_cases: null
phantoms: null  # a fixed number instead of endless ones
folds: null  # k-fold cross-validation over those
fold: null
cache: null
cache_dir: null
num_workers: null
