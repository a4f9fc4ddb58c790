site_name: fbsde-gym
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [tables.css]
markdown_extensions: [tables, pymdownx.superfences, pymdownx.highlight]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            docstring_options: { warn_unknown_params: false }
validation: { anchors: warn, omitted_files: warn }
nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - Using it:
      - environments.md
      - own-problem.md
      - models.md
      - plant.md
      - beyond.md
      - benchmark.md
  - How it works:
      - method.md
      - paper.md
      - speed.md
      - architecture.md
  - Reference:
      - interface.md
      - reference.md
