site_name: bayesmoe
theme: readthedocs
nav:
  - index.md
  - default-model.md
  - terms.md
  - claims.md
  - tariffs.md
  - review.md
  - models.md
  - data.md
  - priors.md
  - diagnostics.md
  - pricing.md
  - selection.md
  - pymc.md
  - command-line.md
  - file-format.md
  - scaling.md
  - performance.md
  - papers.md
  - other-packages.md
  - limits.md
  - changelog.md
  - architecture.md
  - reference.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            filters: ["!^_"]
