# Two directories that stand in for machines, so that `softprov rollout` works at once.
hosts:
  trial: { arch: {arch}, groups: [beta], dir: .softprov/hosts/trial }
  main: { arch: {arch}, dir: .softprov/hosts/main }
