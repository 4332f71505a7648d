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
extra_css: [reference/style.css]
nav:
  - Home: index.md
  - Scans:
      - files.md
      - real-beams.md
      - formats.md
      - geometry.md
      - density-and-dose.md
      - performance.md
      - devices.md
  - Models:
      - models.md
      - universal.md
      - pretrained.md
      - findings.md
      - evaluation.md
      - trials.md
      - lesions.md
      - benchmark.md
  - Training:
      - training.md
      - fine-tuning.md
      - sweeps.md
      - tracking.md
      - clusters.md
  - Programming:
      - python.md
      - extending.md
      - projector.md
      - torch-radon.md
      - architecture.md
  - API reference:
      - reference/functions.md
      - reference/values.md
      - reference/models.md
      - reference/training.md
      - reference/analysis.md
