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
      - Turn Links into pipes: existing-model.md
      - Use PyPSA's own features: with-pypsa.md
      - Blend hydrogen and other gases: blends.md
      - "Example: Europe's hydrogen": example-europe.md
      - "Example: hydrogen linepack": example-hydrogen.md
  - Add gas to a power study:
      - Couple your plants: power-study.md
      - Build a network: build.md
      - Drives, outages and valves: equipment.md
      - Real compressors: machines.md
      - Choose what to build: candidates.md
      - "Example: SciGRID-DE with gas": example-scigrid.md
      - "Example: wind into the gas grid": example-blend.md
      - "Example: unit commitment": example-commitment.md
      - "Example: a day ahead": example-day-ahead.md
  - Import a network:
      - Read a table of pipelines: tables.md
      - Read GasLib: gaslib.md
      - Exchange with pandapipes: pandapipes.md
      - Read matgas files: matgas.md
      - Read the paper's cases: cases.md
      - "Example: one country": example-country.md
  - Solve and check:
      - Choose a method: methods.md
      - Simulate: simulate.md
      - Verify a schedule: verify.md
      - Explain a result: explain.md
      - Test for outages: contingencies.md
      - Find spare capacity: capacity.md
      - Run many cases: many-runs.md
      - Draw and report: figures.md
  - Background:
      - Limits: limits.md
      - Validation: validation.md
      - Speed: performance.md
      - The model: model.md
      - How it is solved: algorithms.md
      - The paper, reproduced: paper.md
  - Reference:
      - Python: api.md
      - Attributes: attributes.md
      - PyPSA, feature by feature: pypsa-features.md
      - Command line: cli.md
      - Saved files: files.md
      - Changelog: changelog.md
      - The way of the data: data-flow.md
      - Development: development.md
