keys:
  system:
    description: The standard Unix commands
    path: [/usr/local/bin, /usr/bin, /bin]
    manpath: [/usr/local/share/man, /usr/share/man]
    provides: [sh, ls]

  home:
    description: Your own commands
    path: [$HOME/bin]
    manpath: [$HOME/man]
