description: The base keys of Soft (system, home, dot and @base) for today's Linux
inputs:
  path:
    description: The system's directories of commands
    type: list
    default: [/usr/local/bin, /usr/bin, /bin]
  manpath:
    description: The system's directories of manual pages
    type: list
    default: [/usr/local/share/man, /usr/share/man]

keys:
  system:
    description: The standard Unix commands
    path: ["{{path}}"]
    manpath: ["{{manpath}}"]
    provides: [sh]
  home:
    description: Your own commands
    path: [$HOME/bin/$ARCH, $HOME/bin, $HOME/.local/bin]
    manpath: [$HOME/man]
  dot:
    description: The current directory; if you must, put it last
    path: [.]

macros:
  base:
    description: What everyone needs
    members: [system]
