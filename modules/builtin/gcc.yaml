description: GCC, with CC, CXX, FC and its libraries
inputs:
  name:
    description: The unversioned key; each version's is NAME-VERSION
    type: name
    default: gcc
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
    default: GNU Compiler Collection
  family:
    description: Keys of one family exclude each other; empty for none
    default: compiler
  provides:
    description: Commands that hosts must find in each version
    type: list
    default: [gcc]

accumulate: [LD_LIBRARY_PATH]

keys:
  "{{name}}":
    description: "{{title}}"
    pointer: "{{name}}-{{default}}"
  "{{name}}-{{versions}}":
    description: "{{title}} {{versions}}"
    family: "{{family}}"
    provides: ["{{provides}}"]
    path: ["{{prefix}}{{separator}}{{versions}}/bin"]
    manpath: ["{{prefix}}{{separator}}{{versions}}/share/man"]
    env:
      CC: gcc
      CXX: g++
      FC: gfortran
      LD_LIBRARY_PATH: "{{prefix}}{{separator}}{{versions}}/lib64"
