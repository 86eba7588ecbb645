# A university department: Linux workstations and servers, an Arm cluster, and two old machines
# that drive laboratory instruments. Its hosts are directories, so that it rolls out anywhere.
version: 1
name: campus

architectures:
  linux-x86_64:
    match: { os: Linux, machine: x86_64 }
  linux-aarch64:
    match: { os: Linux, machine: aarch64 }
  solaris-10: {}

# The Solaris machines still run the tools of 1994.
targets: [sw, software-env]

stages:
  - name: admins
  - name: beta
    groups: [beta]
    optIn: .software-beta
    gate: { minHealthy: 100%, maxFailed: 0, timeout: 5m }
  - name: sitewide
