import t from 'tap';
import { Drive, PROJECT } from '../helpers/drive.js';

t.test('npm start mounts a default drive, or the one that is named', async (t) => {
  const drive = Drive.for(t);
  const start = `npm --silent --prefix '${PROJECT}' start`;
  t.match(drive.sh(`unset XDG_DATA_HOME; ${start}`), /Mounted a new volume.*\n.*To stop: flexfs unmount/);
  drive.sh(`echo a >flexfs-drive/f; test -f .local/share/flexfs/drive.flexfs; ${start} -- store.db mount`);
  t.equal(drive.json('status', drive.dir).store, drive.store);
});
