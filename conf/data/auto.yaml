# The keys that all DataModules share. By itself it picks the one that suits the geometry and the model.
# A null takes the DataModule's default. train.yaml has batch_size, band_rows, patch and reuse, which hints suggest.
tissue_patches: null  # whether a patch must be over half tissue; null mixes in others where nothing masks the air
thickness_slack_mm: null  # a quarter of the samples overstate their thickness by up to this
thickness_error_mm: null  # a third misreport it by up to this, either way
specks_per_cm3: null  # more calcifications in each phantom
xray_errors: null  # with a real beam, how wrongly the correction is told it: 1 is usual, and 0 exact
recipe: null  # lobular, varied, swirled, oblique or clinical
tissues: null  # dbt, dir_dbtnet_paper or ct
gland_percent: null  # [least, most], in place of the recipe's
calcifications: null  # all, or test to leave them out of training and validation
lesions: null  # simple ellipsoids, or realistic ones
val_cases: null
test_cases: null
phantoms: null  # a fixed number instead of endless ones
folds: null  # k-fold cross-validation over those
fold: null
split: null  # [train, validation, test] phantoms, in place of those three keys
cache: null  # keep noiseless cases on disk
cache_dir: null
cache_gb: null
num_workers: null
