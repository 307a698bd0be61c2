site_name: robust_xp
site_description: Robust linear regression for Python
site_dir: build/site
use_directory_urls: false # So that the built pages open without a server.
exclude_docs: "*.py"

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

nav:
  - Start:
      - index.md
      - tutorial.md
      - choosing.md
  - Use:
      - formulas.md
      - results.md
      - plots.md
      - inference.md
      - answers.md
      - bootstrap.md
      - time-series.md
      - panels.md
      - command-line.md
      - trouble.md
  - Scale up:
      - backends.md
      - devices.md
      - large-data.md
  - Look up:
      - reference.md
      - methods.md
      - migrating.md
      - upgrading.md
      - benchmarks.md
  - Develop:
      - internals.md
      - emulation.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/default_values.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            separate_signature: true
            line_length: 80
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            merge_init_into_class: true
