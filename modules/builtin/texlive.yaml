description: TeX Live, with its manual and info pages
inputs:
  name:
    description: The unversioned key; each version's is NAME-VERSION
    type: name
    default: texlive
  versions:
    description: The versions that are installed
    type: list
  default:
    description: The version that the unversioned key stands for
    type: name
  prefix:
    description: The start of the path under which a version is installed
    type: path
    default: /soft/{{name}}
  separator:
    description: What joins the prefix and the version; / gives PREFIX/VERSION
    default: "-"
  title:
    description: What users read in listings
    default: TeX Live
  family:
    description: Keys of one family exclude each other; empty for none
    default: tex
  provides:
    description: Commands that hosts must find in each version
    type: list
    default: [tex, latex]
  platform:
    description: TeX Live's name for the folder of programs, as one name or as a list of ARCH=NAME
    type: byArchitecture
    default:
      - "*darwin*=universal-darwin"
      - "*macos*=universal-darwin"
      - "*freebsd*=amd64-freebsd"
      - "*solaris*=x86_64-solaris"
      - "*sunos*=x86_64-solaris"
      - "*aarch64*=aarch64-linux"
      - "*arm64*=aarch64-linux"
      - "arm=aarch64-linux"
      - "*armhf*=armhf-linux"
      - "*armv7*=armhf-linux"
      - "*i[3-6]86*=i386-linux"
      - "*=x86_64-linux"

accumulate: [INFOPATH]

keys:
  "{{name}}":
    description: "{{title}}"
    pointer: "{{name}}-{{default}}"
  "{{name}}-{{versions}}":
    description: "{{title}} {{versions}}"
    family: "{{family}}"
    provides: ["{{provides}}"]
    path: ["{{prefix}}{{separator}}{{versions}}/bin/{{platform}}"]
    manpath: ["{{prefix}}{{separator}}{{versions}}/texmf-dist/doc/man"]
    env:
      INFOPATH: "{{prefix}}{{separator}}{{versions}}/texmf-dist/doc/info"
    arch:
      "{{platform.arch}}":
        path: ["{{prefix}}{{separator}}{{versions}}/bin/{{platform}}"]
