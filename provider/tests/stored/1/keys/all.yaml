keys:
  cc:
    description: A compiler
    path: [/cc/bin]
    env: { CC: cc -O }
    arch: { sun4: { path: [/sun4/bin] } }
    when: [{ if: HOST = other, env: { CC: gcc } }]
macros:
  default: { members: [hello, cc] }
