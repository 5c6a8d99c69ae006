site_name: aoi-jax
site_description: The Age of Information of lines, networks, protocols, logs and slotted channels
strict: true
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            extensions: [tools/docstrings.py]
            docstring_options: {warnings: false}
            show_root_heading: false
            show_root_toc_entry: false
            show_source: false
            show_bases: false
            inherited_members: true
            show_if_no_docstring: false
            merge_init_into_class: true
            separate_signature: true
            filters: ["!^_", "!^tree_", "!^(exact|shs|models|slotted|plots)$"]
hooks: [tools/manual.py]
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Tutorials: [tutorial.md, paper.md]
  - How-to guides:
      [networks.md, design.md, protocols.md, formulas.md, check-a-formula.md, policies.md, tails.md, logs.md, slotted.md, batch.md, extending.md, upgrading.md]
  - Explanations:
      [model.md, error-bars.md, exact.md, gradients.md, methods.md, experiments.md, performance.md]
  - For contributors: [contributing.md, architecture.md]
  - Reference:
      [api/aoi_jax.md, api/exact.md, api/shs.md, api/models.md, api/slotted.md, api/plots.md, command.md, reference.md]
