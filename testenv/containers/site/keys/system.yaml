keys:
  system:
    description: The standard commands
    path: [/usr/local/bin, /usr/bin, /bin]
    provides: [sh]
    arch:
      amd64: { env: { WHERE: on-amd64 } }
      i386: { env: { WHERE: on-i386 } }
      arm64: { env: { WHERE: on-arm64 } }
