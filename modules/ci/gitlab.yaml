# Needs the protected file variable SOFTPROV_SIGNING_KEY (the private signing key), the variable
# SOFTPROV_REPOSITORY (where to install softprov from), whatever credentials the store and the pushed
# hosts want, and a weekly pipeline schedule.
default:
  image: rust
  before_script:
    - command -v softprov || cargo install --locked --git "$SOFTPROV_REPOSITORY" softprov

review:
  rules:
    - if: $CI_PIPELINE_SOURCE == "merge_request_event"
  variables: { GIT_DEPTH: 0 }
  script:
    - softprov -C {site} validate
    - softprov -C {site} diff --against "$CI_MERGE_REQUEST_DIFF_BASE_SHA" --exit-zero

# Applies to beta, and promotes after the gate.
rollout:
  rules:
    - if: $CI_PIPELINE_SOURCE == "push" && $CI_COMMIT_BRANCH == $CI_DEFAULT_BRANCH
  resource_group: softprov
  script:
    - softprov -C {site} rollout

renew:
  rules:
    - if: $CI_PIPELINE_SOURCE == "schedule"
  resource_group: softprov
  script:
    - softprov -C {site} renew
