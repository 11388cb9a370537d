name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    env:
      DATA_URL: ${{ vars.SUCOR_TEST_DATA_URL }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      # The variable names a .tar.gz of the reference folder: score.py beside data/.
      - name: Fetch the real scans
        if: env.DATA_URL != ''
        run: |
          mkdir "$RUNNER_TEMP/reference"
          curl --fail --location "$DATA_URL" | tar --extract --gzip --directory "$RUNNER_TEMP/reference"
          echo "SUCOR_TEST_DATA=$RUNNER_TEMP/reference/data" >> "$GITHUB_ENV"
      - name: Say that the real scans are missing
        if: env.DATA_URL == ''
        run: echo "::error::Set the repository variable SUCOR_TEST_DATA_URL; the tests on real scans fail without it."
      - run: bash .ci/run

  image:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - name: Build the image
        run: |
          version=$(cut -d '"' -f 2 sucor_nipype/_version.py)
          docker build --tag sucor-nipype --build-arg VERSION="$version" --build-arg REVISION="$GITHUB_SHA" .
      - name: Run the demo as Apptainer would, with no network
        run: >
          docker run --rm --read-only --tmpfs /tmp --network none --user 54321
          --entrypoint sucor-demo sucor-nipype /tmp/demo
