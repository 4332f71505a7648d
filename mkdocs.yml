site_name: dbt-lightning
site_dir: build/site
use_directory_urls: false  # so that the pages open from the disk
theme: {name: mkdocs, highlightjs: false}  # which would come from the network
hooks: [tools/docs_hooks.py]
markdown_extensions:
  - tables
  - pymdownx.superfences
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_signature_annotations: true
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false, returns_multiple_items: false, returns_named_value: false}
extra_css: [api/style.css]
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Tomosynthesis for newcomers: tomosynthesis.md
  - Glossary: glossary.md
  - How-to guides:
      - guides/reconstruct.md
      - guides/patients.md
      - guides/train-and-sweep.md
      - guides/fine-tune.md
      - guides/add-a-method.md
      - guides/trial.md
      - guides/cohort.md
      - guides/evaluate.md
      - guides/density-and-dose.md
      - guides/clusters.md
      - guides/python.md
      - guides/torch-radon.md
  - Reference:
      - reference/reading.md
      - reference/formats.md
      - reference/exposure.md
      - reference/corrections.md
      - reference/geometry.md
      - reference/projector.md
      - reference/models.md
      - reference/training.md
      - reference/simulation.md
      - reference/measures.md
      - reference/architecture.md
  - Results:
      - results/shipped.md
      - results/universal2.md
      - results/anatomy.md
      - results/findings.md
      - results/exposure.md
      - results/corrections.md
      - results/unlabelled.md
      - results/speed.md
      - results/validation.md
  - API reference:
      - api/functions.md
      - api/values.md
      - api/models.md
      - api/training.md
      - api/analysis.md
