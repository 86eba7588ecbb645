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
    description: A version is installed under PREFIX-VERSION
    type: path
    default: /soft/{{name}}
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
    path: ["{{prefix}}-{{versions}}/bin"]
    manpath: ["{{prefix}}-{{versions}}/share/man"]
    env:
      CC: gcc
      CXX: g++
      FC: gfortran
      LD_LIBRARY_PATH: "{{prefix}}-{{versions}}/lib64"
