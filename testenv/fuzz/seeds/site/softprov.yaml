version: 1
name: seed
allowCommands: true
accumulate: [LIBS]
architectures: { a: { match: { os: L* } }, b: {} }
hosts: { "h[1:2]": { arch: a, groups: [beta], dir: "{host}", files: f } }
stages: [{ name: beta, groups: [beta], share: 10%, gate: { soak: 1h, minHealthy: 50% } }, { name: all }]
keys:
  cc-1: &cc { path: [/cc], env: { LIBS: $HOME/l }, family: c, capture: { K: uname } }
  cc-2:
    <<: *cc
    arch: { a|b: { path: [/x, $$], unset: [LIBS] } }
    when: [{ if: HOST = h1, env: { X: y }, run: [{ source: /s }] }]
  cc: { pointer: cc-1, conflicts: [cc-2], deprecated: old }
macros: { default: { members: [cc] } }
products:
  p: { revision: 1, location: /opt/$ARCH, filesets: { f: { requires: ["p,r>0"], entries: [{ from: x, mode: 0755, arch: { b: { to: y } } }] } } }
