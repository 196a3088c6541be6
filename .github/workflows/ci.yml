name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    container: python:3.11-bookworm
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      # The repository variable names a .tar.gz of the data folder.
      - name: Fetch other people's networks
        if: vars.PYPSA_GAS_DATA_URL != ''
        env:
          URL: ${{ vars.PYPSA_GAS_DATA_URL }}
        run: mkdir ../shared && curl -fsSL "$URL" | tar -xz -C ../shared
      - run: bash .ci/run
        env:
          WITHOUT_DATA: ${{ vars.PYPSA_GAS_DATA_URL == '' }}
