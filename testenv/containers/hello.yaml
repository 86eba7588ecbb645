# The product of a drill, which builds its program.
products:
  hello:
    revision: 1.0
    location: /opt/site/hello-$REVISION
    key: hello
    filesets:
      run: { entries: [{ from: hello/$ARCH/hello, to: bin/hello }] }
