site_name: pyomo-miso
theme: readthedocs
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - tutorial.md
  - modelling.md
  - options.md
  - scoring.md
  - files.md
  - sweeps.md
  - pricing.md
  - backends.md
  - certificates.md
  - proof.md
  - method.md
  - rewritings.md
  - benchmarks.md
  - limits.md
  - api.md
  - architecture.md
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
hooks:
  - scripts/typeset.py
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            heading_level: 1
            show_if_no_docstring: true
            show_root_toc_entry: false
            show_source: false
            docstring_options:
              warn_missing_types: false
