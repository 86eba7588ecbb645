macros:
  base:
    description: What everyone needs
    members: [department, system]

  compilers:
    description: The supported compilers
    members: [gcc-13, studio]

  science:
    description: Numerical work
    members: [python-3.12, openmpi-5, cuda-12, matlab]

  default:
    description: The standard set
    members: ["@compilers", "@base", texlive, home]
