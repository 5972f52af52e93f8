site_name: symanntex-keras
site_description: Turn measurements into differential equations.
strict: true
use_directory_urls: false  # The built site can be opened from a folder.
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/

nav:
  - Home: index.md
  - tutorial.md
  - Guides:
      - Subjects: guides/subjects.md
      - Inputs: guides/inputs.md
      - Dosing: guides/dosing.md
      - Plates: guides/plate.md
      - Reactions: guides/reactions.md
      - Fields: guides/fields.md
      - Keras: guides/keras.md
      - Migrating: migrating.md
  - Manual:
      - Command: command.md
      - Files: files.md
      - Estimator: estimator.md
      - Laws: laws.md
      - Formulas: formulas.md
      - Equations: equations.md
      - Equations in space: space.md
      - Exports: exports.md
      - Plots: plots.md
      - Layers: layers.md
  - Background:
      - Method: method.md
      - Paper: paper.md
      - Benchmarks: benchmarks.md
  - reference.md
  - contributing.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

extra_css: [site.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks.py:Doctests]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            members_order: source
            separate_signature: true
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
