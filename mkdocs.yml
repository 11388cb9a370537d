site_name: SuCor
site_description: Susceptibility distortion correction of echo-planar MRI by optimal transport
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false
exclude_docs: hooks/
hooks:
  - docs/hooks/interface_tables.py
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
  - Getting started: index.md
  - Using SuCor:
      - bids-app.md
      - outputs.md
      - reports.md
      - commands.md
      - python.md
      - api.md
      - cluster.md
  - Pipelines:
      - topup.md
      - fmriprep.md
      - sdcflows.md
      - qsiprep.md
  - Background:
      - method.md
      - benchmarks.md
      - limits.md
      - troubleshooting.md
      - architecture.md
      - developing.md
