format_version: 2
dbt_lightning: 0.1.0
notes: ['2 scans, 2 with a label: in 2 geometries.', 'Voxels 8 mm wide do not resolve calcifications, so their measures say
    little. For those, name a geometry with geometry.binning=1 or, in 3D, with band_mm=[20,30].']
methods: [fbp]
model: null
scan: [exams/P1/LCC.h5, exams/P2/LCC.h5]
validation_cases: 0
native: false
device: null
projector: null
names: null
phantom: null
geometry: null
xray: null
detector: null
correct: true
align: true
voxel_mm: null
axes: null
labels: null
variable: null
lesions: null
subjects: null
cases: 5
tune_for: psnr_db
photons: 16000.0
recipe: lobular
tissues: null
calcifications: null
band_mm: null
density: false
dose: false
dose_photons: 500000
slice_mm: 1.0
seed: 0
config_dir: null
