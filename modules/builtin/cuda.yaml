description: The CUDA Toolkit, with CUDA_HOME and its libraries
inputs:
  name:
    description: The unversioned key; each version's is NAME-VERSION
    type: name
    default: cuda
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
    default: NVIDIA CUDA Toolkit
  family:
    description: Keys of one family exclude each other; empty for none
    default: cuda
  provides:
    description: Commands that hosts must find in each version
    type: list
    default: [nvcc]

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
    env:
      CUDA_HOME: "{{prefix}}-{{versions}}"
      CUDA_PATH: "{{prefix}}-{{versions}}"
      LD_LIBRARY_PATH: "{{prefix}}-{{versions}}/lib64"
