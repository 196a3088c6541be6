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
  - Tutorial: index.md
  - Tasks:
      - Build a network: build.md
      - Drives, outages and valves: equipment.md
      - Real compressors: machines.md
      - Choose what to build: candidates.md
      - Blend hydrogen and other gases: blends.md
      - Upgrade pipelines to corridors: corridors.md
      - Use it in PyPSA-Eur: pypsa-eur.md
      - Add gas to an existing model: existing-model.md
      - Read tables and matgas files: tables.md
      - Read the paper's cases: cases.md
      - Read GasLib: gaslib.md
      - Exchange with pandapipes: pandapipes.md
      - Choose a method: methods.md
      - Use PyPSA's own features: with-pypsa.md
      - Simulate: simulate.md
      - Verify a schedule: verify.md
      - Explain a result: explain.md
      - Test for outages: contingencies.md
      - Run many cases: many-runs.md
      - Draw and report: figures.md
  - Examples:
      - Europe's hydrogen network: example-europe.md
      - SciGRID-DE with gas: example-scigrid.md
      - Hydrogen linepack: example-hydrogen.md
      - Wind into the gas grid: example-blend.md
      - Unit commitment: example-commitment.md
      - The paper, reproduced: paper.md
  - Background:
      - The model: model.md
      - How it is solved: algorithms.md
      - Speed and accuracy: performance.md
      - Limits: limits.md
  - Reference:
      - Python: api.md
      - Attributes: attributes.md
      - Command line: cli.md
      - Saved files: files.md
      - The way of the data: data-flow.md
      - Development: development.md
