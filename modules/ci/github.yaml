# Needs the secret SOFTPROV_KEY (the private signing key), the variable SOFTPROV_REPOSITORY (where to
# install softprov from), and whatever credentials the store and the pushed hosts want.
# If your default branch is not `main`, change that below.
name: softprov
on:
  pull_request:
  push:
    branches: [main] # the branch whose merges roll out
  schedule:
    - cron: "17 3 * * 1"

permissions:
  contents: read

env:
  SOFTPROV_REPOSITORY: ${{ vars.SOFTPROV_REPOSITORY }}

jobs:
  review:
    if: github.event_name == 'pull_request'
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
        with: { fetch-depth: 0 }
      - run: command -v softprov || cargo install --locked --git "$SOFTPROV_REPOSITORY" softprov
      - run: softprov -C {site} validate --format github
      - run: softprov -C {site} diff --against "origin/$GITHUB_BASE_REF" --format markdown --exit-zero >> "$GITHUB_STEP_SUMMARY"

  rollout:
    if: github.event_name == 'push'
    runs-on: ubuntu-latest
    concurrency: { group: softprov-rollout, cancel-in-progress: false }
    steps:
      - uses: actions/checkout@v4
      - run: command -v softprov || cargo install --locked --git "$SOFTPROV_REPOSITORY" softprov
      - name: Apply to beta, and promote after the gate
        env:
          SOFTPROV_KEY: ${{ secrets.SOFTPROV_KEY }}
        run: |
          export SOFTPROV_SIGNING_KEY="$(mktemp)"
          trap 'rm -f "$SOFTPROV_SIGNING_KEY"' EXIT
          printenv SOFTPROV_KEY > "$SOFTPROV_SIGNING_KEY"
          softprov -C {site} rollout

  renew:
    if: github.event_name == 'schedule'
    runs-on: ubuntu-latest
    # A group of its own: GitHub keeps one waiting job in each, and this must not displace a rollout.
    concurrency: { group: softprov-renew }
    steps:
      - uses: actions/checkout@v4
      - run: command -v softprov || cargo install --locked --git "$SOFTPROV_REPOSITORY" softprov
      - name: Renew the head
        env:
          SOFTPROV_KEY: ${{ secrets.SOFTPROV_KEY }}
        run: |
          export SOFTPROV_SIGNING_KEY="$(mktemp)"
          trap 'rm -f "$SOFTPROV_SIGNING_KEY"' EXIT
          printenv SOFTPROV_KEY > "$SOFTPROV_SIGNING_KEY"
          softprov -C {site} renew
