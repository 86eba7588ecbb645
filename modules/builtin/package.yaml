description: A package under a prefix, in several versions with a default
inputs:
  name:
    description: The unversioned key; each version's is NAME-VERSION
    type: name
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
    default: "{{name}}"
  family:
    description: Keys of one family exclude each other; empty for none
    default: "{{name}}"
  provides:
    description: Commands that hosts must find in each version
    type: list
    default: []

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
