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
    description: A version is installed under PREFIX-VERSION
    type: path
    default: /soft/{{name}}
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
    description: TeX Live's name for the folder of programs
    default: x86_64-linux

accumulate: [INFOPATH]

keys:
  "{{name}}":
    description: "{{title}}"
    pointer: "{{name}}-{{default}}"
  "{{name}}-{{versions}}":
    description: "{{title}} {{versions}}"
    family: "{{family}}"
    provides: ["{{provides}}"]
    path: ["{{prefix}}-{{versions}}/bin/{{platform}}"]
    manpath: ["{{prefix}}-{{versions}}/texmf-dist/doc/man"]
    env:
      INFOPATH: "{{prefix}}-{{versions}}/texmf-dist/doc/info"
