description: An MPI, with MPI_HOME, its compiler wrappers and its libraries
inputs:
  name:
    description: The unversioned key; each version's is NAME-VERSION
    type: name
    default: openmpi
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
    default: MPI
  family:
    description: Keys of one family exclude each other; empty for none
    default: mpi
  provides:
    description: Commands that hosts must find in each version
    type: list
    default: [mpicc, mpiexec]

accumulate: [LD_LIBRARY_PATH, PKG_CONFIG_PATH]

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
      MPI_HOME: "{{prefix}}{{separator}}{{versions}}"
      MPICC: mpicc
      MPICXX: mpicxx
      MPIFC: mpifort
      LD_LIBRARY_PATH: "{{prefix}}{{separator}}{{versions}}/lib"
      PKG_CONFIG_PATH: "{{prefix}}{{separator}}{{versions}}/lib/pkgconfig"
