# Changes modes, ACLs, owners and places in the working directory at random, and checks what other users can read under
# .versions. Some folders are ignored. The model knows only which file each inode is a state of; the kernel says what the drive allows.
import ctypes, errno, os, random, subprocess, sys

random.seed(sys.argv[1])
PR_SET_DUMPABLE = 4
USERS = {1001: [], 1002: [2001], 1003: [2001, 2002]}
IGNORED = ['./open-ignored', './private-ignored']
MODES = {False: [0o644] * 5 + [0o600, 0o640, 0o604, 0o444], True: [0o755] * 7 + [0o700, 0o750, 0o711]}

def walk(top):
    for name in sorted(os.listdir(top)):
        if name == '.flexfsignore': continue
        path = os.path.join(top, name)
        yield path
        if os.path.isdir(path): yield from walk(path)

def readable(uid, paths, flags=os.O_RDONLY):
    """The paths that a user can read. Any error but EACCES is a fault."""
    out, into = os.pipe()
    if (pid := os.fork()) == 0:
        os.setgroups(USERS[uid]); os.setgid(uid); os.setuid(uid)
        ctypes.CDLL(None).prctl(PR_SET_DUMPABLE, 1)  # Otherwise /proc/self/fd would be root's.
        def attempt(path):
            try: os.close(os.open(path, flags))
            except OSError as error: return b'0' if error.errno == errno.EACCES else b'?'
            return b'1'
        with open(into, 'wb') as file: file.write(b''.join(map(attempt, paths)))
        os._exit(0)
    os.close(into)
    with open(out, 'rb') as file: answers = file.read().decode()
    os.waitpid(pid, 0)
    assert len(answers) == len(paths) and '?' not in answers, list(zip(paths, answers))
    return {path for path, answer in zip(paths, answers) if answer == '1'}

def may_read_itself(uid, path):
    """Whether a file's own rights let a user read it, whatever its folders allow."""
    fd = os.open(path, os.O_PATH)
    try: return bool(readable(uid, [f'/proc/self/fd/{fd}']))
    finally: os.close(fd)

def file_at(path):
    with open(path) as file: return file.read().split()[0]

count = 0
def fresh(folder):
    global count
    count += 1
    return os.path.join(folder, f'n{count}')

def is_ignored(path):
    return any(path.startswith(folder) for folder in IGNORED)

def write(path, identity):
    with open(path, 'w') as file: file.write(f'{identity} {random.random()}')

def drive():
    return {file_at(path): path for path in walk('.') if os.path.isfile(path)}

def restrict(path):
    kind = random.choice(['mode', 'mode', 'owner', 'acl', 'no acl'])
    if kind == 'mode': os.chmod(path, random.choice(MODES[os.path.isdir(path)]))
    elif kind == 'owner': os.chown(path, random.choice([0, *USERS]), random.choice([0, 2001, 2002]))
    elif kind == 'no acl': subprocess.run(['setfacl', '-b', path], check=True)
    else:
        entry = random.choice(['u:1001', 'u:1002', 'g:2001', 'g:2002']) + random.choice([':-', ':rx', ':rx'])
        subprocess.run(['setfacl', '-m', entry, path], check=True)

def save_by_rename(path):
    """Saves as editors do: a new inode with the same rights takes the name, at once or after a backup."""
    new, identity = fresh(os.path.dirname(path)), file_at(path)
    if random.random() < 0.5:
        subprocess.run(['cp', '-a', path, new], check=True); write(new, identity); os.rename(new, path)
    else:
        os.rename(path, new); subprocess.run(['cp', '-a', new, path], check=True); write(path, identity); os.unlink(new)
    replaced.add(identity)

replaced = set()
denied_at_last = {}  # For each deleted file, the users to whom it was denied then.
last_folder = {}  # For each deleted file, a descriptor of the folder that it was in.
versions = {}  # For each version that was noted, its files' paths and the users who could read them then.
tally = {'denied by now': 0, 'read': 0}

def note_version():
    files = {each: path for each, path in drive().items() if not is_ignored(path)}
    rights = {uid: readable(uid, list(files.values())) for uid in USERS}
    versions[os.readlink('.versions/latest')] = [(each, path, {uid for uid in USERS if path in rights[uid]}) for each, path in files.items()]

def check():
    files = drive()
    old = [(f'.versions/{number}/{path}', each, path, then) for number, all in versions.items() for each, path, then in all]
    folders = {each: os.path.relpath(os.readlink(f'/proc/self/fd/{fd}')) + '/.' for each, fd in last_folder.items()}
    # Root goes first, so that the kernel has cached all that it may.
    for path, each, _, _ in old: assert file_at(path) == each
    for uid in USERS:
        now, got = readable(uid, list(files.values())), readable(uid, [path for path, *_ in old])
        open_folders = readable(uid, list(folders.values()), os.O_PATH)
        for path, each, was_at, then in old:
            is_denied_now = files[each] not in now if each in files else uid in denied_at_last[each] or folders[each] not in open_folders
            if path in got: assert uid in then and not is_denied_now, (uid, path, files.get(each))
            elif uid in then and not is_denied_now:
                # The folders that it was in then, and the inodes that it has replaced, may deny it too.
                assert each in replaced or files.get(each) != was_at or each in moved, (uid, path, 'is denied')
            tally['read'] += path in got
            tally['denied by now'] += uid in then and is_denied_now

moved = set()
write('.flexfsignore', '*-ignored/\n#')
os.mkdir(IGNORED[0]); os.mkdir(IGNORED[1], 0o700)
for step in range(int(sys.argv[2])):
    paths = list(walk('.'))
    folders = ['.'] + [path for path in paths if os.path.isdir(path) and not is_ignored(path)]
    files = [path for path in paths if os.path.isfile(path)]
    action = random.choice(['create'] * 3 + ['mkdir', 'write', 'rename save', 'move', 'move', 'ignore', 'delete'] + ['restrict'] * 6)
    if action == 'mkdir' and len(folders) < 7: os.mkdir(fresh(random.choice(folders)))
    elif action == 'create' and len(files) < 12 or not files: write(path := fresh(random.choice(folders)), os.path.basename(path))
    elif action == 'write': write(path := random.choice(files), file_at(path))
    elif action == 'rename save': save_by_rename(random.choice(files))
    elif action == 'restrict': restrict(random.choice(paths))
    elif action in ('move', 'ignore'):
        path = random.choice([each for each in paths if each not in IGNORED])
        if action == 'ignore': folders = IGNORED
        under = lambda each: (each + '/').startswith(path + '/')
        moved.update(file_at(each) for each in files if under(each))
        os.rename(path, fresh(random.choice([each for each in folders if not under(each)])))
    elif action == 'delete':
        # The last change of rights and the removal come at once, from one program.
        path = random.choice(files)
        os.chmod(path, random.choice(MODES[False]))
        denied_at_last[file_at(path)] = {uid for uid in USERS if not may_read_itself(uid, path)}
        last_folder[file_at(path)] = os.open(os.path.dirname(path), os.O_PATH)
        os.unlink(path)
    if step % 6 == 5: note_version()
    if step % 30 == 29: check()
print(tally['read'], tally['denied by now'])
