site_name: jaxmc
site_dir: build/site
strict: true
use_directory_urls: false
validation:
  anchors: warn
  omitted_files: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 4

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
              returns_named_value: false
              returns_multiple_items: false

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/barrier.md
      - tutorials/american.md
      - tutorials/paths.md
      - tutorials/note.md
      - tutorials/smiles.md
      - tutorials/own-contract.md
      - tutorials/tuning.md
      - tutorials/labels.md
  - From a spreadsheet:
      - books.md
      - risk.md
      - term-sheets.md
      - markets.md
  - From Python:
      - pricing.md
      - contracts.md
      - notes.md
      - models.md
      - quotes.md
      - greeks.md
      - by-path.md
      - methods.md
      - grids.md
      - tuning.md
      - devices.md
      - extending.md
  - How it works:
      - barriers.md
      - exercise.md
      - papers.md
      - performance.md
      - limits.md
      - changelog.md
      - development.md
      - engine.md
  - API:
      - api/index.md
      - api/functions.md
      - api/contracts.md
      - api/models.md
      - api/methods.md
      - api/tools.md
