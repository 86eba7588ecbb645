# The site of the drills. `testenv/fleet up` adds its hosts, store and signers.
version: 1
name: drills
legacyHook: /inside/old-tools

architectures:
  amd64: { match: { machine: x86_64 } }
  i386: { match: { machine: i?86 } }
  arm64: { match: { machine: aarch64 } }

stages:
  - name: admins
  - { name: beta, groups: [beta], optIn: .software-beta, gate: { timeout: 3m } }
  - name: sitewide

macros:
  default: { members: [first, system, last] }
