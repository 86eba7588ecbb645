hosts:
  # One beta host of each architecture: a gate passes no change that none of them has tried.
  lab01: { arch: linux-x86_64, groups: [beta], dir: ".softprov/hosts/{host}" }
  arm01: { arch: linux-aarch64, groups: [beta], dir: ".softprov/hosts/{host}" }
  nmr1: { arch: solaris-10, groups: [beta], dir: ".softprov/hosts/{host}" }

  lab[02:04]: { arch: linux-x86_64, dir: ".softprov/hosts/{host}" }
  arm[02:03]: { arch: linux-aarch64, dir: ".softprov/hosts/{host}" }
  nmr2: { arch: solaris-10, dir: ".softprov/hosts/{host}" }
