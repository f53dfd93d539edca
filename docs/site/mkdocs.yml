# From the repository's root: `mkdocs build -f docs/site/mkdocs.yml`, or `serve` in place of `build`.
site_name: jaxsurv
site_description: Survival analysis when censoring cannot be trusted
docs_dir: ..
site_dir: ../../build/site
exclude_docs: |
  *.py
  *.yml
  __pycache__/
strict: true
use_directory_urls: false
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
hooks: [generated.py]
extra_css: [site/manual.css]
extra: {generator: false}

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey}

markdown_extensions:
  - admonition
  - pymdownx.superfences
  - pymdownx.highlight
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            extensions: [generated.py:Docstrings]
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            show_labels: false
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - start.md
  - Worked studies: [study-transplants.md, study-pfs.md, study-registry.md]
  - Guides:
      - choosing.md
      - analyse.md
      - visits.md
      - adjusted.md
      - shapes.md
      - report.md
      - standard-analyses.md
      - data.md
      - files.md
      - simulation.md
      - research.md
      - from-r.md
  - The papers' methods: [gamma-imputation.md, dependent-censoring.md, presmoothing.md, bayesian.md]
  - Reference:
      - Overview: reference.md
      - api/functions.md
      - api/results.md
      - api/assumptions.md
      - api/estimands.md
      - api/simulation.md
      - api/kernels.md
      - api/commands.md
      - plans.md
      - specification.md
      - glossary.md
  - Evidence: [validation.md, performance.md]
  - Project: [changelog.md, contributing.md]
