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
      - name: Go on without the real scans
        if: env.DATA_URL == ''
        run: |
          echo "SUCOR_TEST_DATA=none" >> "$GITHUB_ENV"
          echo "::notice::SUCOR_TEST_DATA_URL is not set, so the tests on real scans are skipped."
      - run: bash .ci/run | tee ci.log
        shell: bash
      - name: Show what was skipped
        if: always()
        run: |
          { echo '### Skipped tests'; echo '```'; grep '^SKIPPED' ci.log || echo none; echo '```'; } >> "$GITHUB_STEP_SUMMARY"

  image:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - run: make test-image
