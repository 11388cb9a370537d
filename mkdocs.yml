site_name: SuCor
site_description: Susceptibility distortion correction of echo-planar MRI by optimal transport
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false
exclude_docs: hooks/
hooks:
  - docs/hooks/interface_tables.py
markdown_extensions:
  - pymdownx.snippets:
      check_paths: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            heading_level: 3
            members: false
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - First run: index.md
  - Tutorials:
      - Diffusion: tutorial-diffusion.md
      - fMRI: tutorial-fmri.md
  - In a pipeline:
      - topup.md
      - fmriprep.md
      - sdcflows.md
      - qsiprep.md
      - python.md
      - cluster.md
  - Reference:
      - bids-app.md
      - commands.md
      - outputs.md
      - reports.md
      - troubleshooting.md
      - changelog.md
      - api.md
  - Method:
      - method.md
      - benchmarks.md
  - limits.md
  - Development:
      - architecture.md
      - developing.md
