site_name: fbsde-gym
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [style.css]
hooks: [docs/mathml.py, docs/typography.py]
exclude_docs: |
  *.py
  *.toml
  __pycache__/
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight
  - pymdownx.arithmatex: { generic: true }
plugins:
  - search:
      separator: '[\s\-.,:=()\[\]"/]+'  # so that a name is found inside a line of code
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            members_order: source
            inherited_members: true
            show_bases: false
            docstring_section_style: list
            line_length: 70
            merge_init_into_class: true
            separate_signature: true
            docstring_options: { warn_unknown_params: false }
validation: { anchors: warn, omitted_files: warn }
nav:
  - Overview: index.md
  - tutorial.md
  - Guides:
      - own-problem.md
      - importing.md
      - learnt-dynamics.md
      - plant.md
      - endless.md
      - set-points.md
      - ends.md
      - risk.md
      - deployment.md
      - research.md
  - Explanation:
      - theory.md
      - method.md
      - benchmark.md
      - gallery.md
      - paper.md
      - speed.md
      - architecture.md
  - Reference:
      - environments.md
      - warnings.md
      - interface.md
      - reference.md
