version: 1
name: stored
headLifetime: 36500d
architectures: { sun4: {} }
hosts:
  one: { arch: sun4, groups: [beta], dir: one, files: files, binary: /usr/bin/softprov }
store: store
signers: [ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIKRomfze2Tl43YaCwgdKw9BdyUt/J+Y2tkNtnA8aEUk0]
