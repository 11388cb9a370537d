site_name: SuCor
site_description: Susceptibility distortion correction of echo-planar MRI by optimal transport
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false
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
