site_name: pypsa-gas
site_description: Pressure, friction and linepack for PyPSA
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true}}]
extra_css: [style.css]
hooks: [docs/hooks.py]
exclude_docs: hooks.py
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_source: false
            show_root_toc_entry: false
            heading_level: 4
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
              returns_multiple_items: false
              returns_named_value: false
nav:
  - Start: index.md
  - Extend a PyPSA model:
      - Give pipelines physics: corridors.md
      - Store gas: storage.md
      - Use it in PyPSA-Eur: pypsa-eur.md
      - Convert Links for good: converting.md
      - Use PyPSA's own features: with-pypsa.md
  - Add gas to a power study:
      - Couple your plants: power-study.md
      - Build a network: build.md
      - Compressors, valves and outages: equipment.md
      - Blend hydrogen and other gases: blends.md
  - Import a network:
      - Read a table of pipelines: tables.md
      - Read GasLib: gaslib.md
      - Exchange with pandapipes: pandapipes.md
      - Read the files of papers: research-files.md
  - Solve and check:
      - Choose a method: methods.md
      - Simulate and verify: simulate.md
      - Explain, and find spare capacity: explain.md
      - Test for outages: contingencies.md
      - Run many cases: many-runs.md
      - Draw and report: figures.md
  - Background:
      - Worked studies: examples.md
      - Limits: limits.md
      - Validation: validation.md
      - Speed: performance.md
      - The model: model.md
  - Reference:
      - Python: api.md
      - Attributes: attributes.md
      - Command line: cli.md
      - Changelog: changelog.md
  - For developers:
      - Guide: development.md
      - How it is solved: algorithms.md
