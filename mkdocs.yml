# `make docs` builds the manual into site/. The contents come from the README's tables: see docs/hooks.py.
site_name: hpcsep
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [navigation.sections, search.highlight, content.code.copy]
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
      # Anchors are then the same as where the repository is browsed.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warnings: false }
            heading_level: 2
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
use_directory_urls: false
